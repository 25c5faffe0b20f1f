"use strict";
(async () => {
  const axis = {
    automargin: true, zeroline: false, showline: true, linecolor: "#aab3be", gridcolor: "#edf0f3",
    ticks: "outside", ticklen: 3, tickcolor: "#aab3be", exponentformat: "none", separatethousands: true,
    minorloglabels: "complete", title: { standoff: 8, font: { size: 12 } },
  };
  const template = {
    layout: {
      font: { family: getComputedStyle(document.body).fontFamily, size: 12, color: "#3a4452" },
      margin: { l: 56, r: 12, t: 10, b: 40 },
      legend: { orientation: "h", x: 0, y: 1.02, yanchor: "bottom", traceorder: "normal", maxheight: 0.5 },
      hoverlabel: { namelength: -1 },
      modebar: { orientation: "v", bgcolor: "rgba(255,255,255,0.8)", color: "#8a94a1", activecolor: "#1b2430" },
      // On a touch screen, a drag has to scroll the page.
      dragmode: matchMedia("(pointer: coarse)").matches ? false : "zoom",
      xaxis: axis,
      yaxis: axis,
    },
  };
  // The buttons are named one by one: plotly's own set has some that lead to its servers.
  const config = {
    responsive: true, displaylogo: false, showTips: false,
    modeBarButtons: [["zoom2d", "pan2d", "resetScale2d", "toImage"]],
  };

  const plots = [...document.querySelectorAll(".plot")];
  for (const plot of plots) {
    const { data, layout } = JSON.parse(plot.nextElementSibling.textContent);
    await Plotly.newPlot(plot, data, { template, ...layout }, config);
  }

  // A browser lays out its printed page without telling scripts the width, so page.css fixes it.
  addEventListener("beforeprint", () => plots.forEach((plot) => {
    Plotly.relayout(plot, { width: plot.closest(".half") ? 502 : 1040, height: parseInt(plot.style.height) });
  }));
  addEventListener("afterprint", () => plots.forEach((plot) => {
    Plotly.relayout(plot, { width: null, height: null, autosize: true });
  }));
  document.body.dataset.drawn = "true";
})();
