/* An FMI 3 unit that keeps its state in globals, as Simulink's do.
   Its Float64 output is the sum of its input over time; its Boolean output is whether the input is over 59. */
#include "fmi3Functions.h"

static fmi3Float64 input, sum, now;
static fmi3Boolean high = fmi3True;
static fmi3LogMessageCallback say;

#define VALUES(type) fmi3Instance unit, const fmi3ValueReference references[], size_t count, type values[], size_t n

fmi3Instance fmi3InstantiateCoSimulation(
    fmi3String name, fmi3String token, fmi3String resources, fmi3Boolean visible, fmi3Boolean logging,
    fmi3Boolean events, fmi3Boolean early, const fmi3ValueReference intermediate[], size_t count,
    fmi3InstanceEnvironment environment, fmi3LogMessageCallback logger, fmi3IntermediateUpdateCallback update) {
    say = logger;
    return &input;
}

fmi3Status fmi3EnterInitializationMode(
    fmi3Instance unit, fmi3Boolean tolerant, fmi3Float64 tolerance, fmi3Float64 start, fmi3Boolean stops,
    fmi3Float64 stop) { return fmi3OK; }
fmi3Status fmi3ExitInitializationMode(fmi3Instance unit) { return fmi3OK; }
fmi3Status fmi3Terminate(fmi3Instance unit) { return fmi3OK; }
void fmi3FreeInstance(fmi3Instance unit) {}
fmi3Status fmi3SetFloat64(VALUES(const fmi3Float64)) { input = values[0]; return fmi3OK; }
fmi3Status fmi3GetFloat64(VALUES(fmi3Float64)) { values[0] = sum; return fmi3OK; }
fmi3Status fmi3GetBoolean(VALUES(fmi3Boolean)) { values[0] = high; return fmi3OK; }

fmi3Status fmi3DoStep(
    fmi3Instance unit, fmi3Float64 time, fmi3Float64 step, fmi3Boolean forgets, fmi3Boolean *event,
    fmi3Boolean *terminate, fmi3Boolean *early, fmi3Float64 *reached) {
    if (input < 0 || time != now) {
        say(0, fmi3Error, "logStatusError", input < 0 ? "a negative\nfrequency" : "the wrong time");
        return fmi3Error;
    }
    sum += input * step;
    high = input > 59;
    *reached = now = time + step;
    *terminate = input == 0;
    return fmi3OK;
}
