// Node-RED would listen on every interface, with its editor open to all.
module.exports = {
    flowFile: "flows.json",
    uiHost: "127.0.0.1",
    httpAdminRoot: false,
    httpNodeRoot: false,
};
