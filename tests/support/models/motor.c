/* A motor in FMI 2 and 3, with the habits of vendors' FMUs: it logs, and aborts at a reset.
 *
 *   3 d(speed)/dt = torque - brake - speed / 4 - cogging sin(angle),   d(angle)/dt = speed
 *
 * With a `tick` its solver has that fixed step. It then refuses a communication step that is no
 * multiple of it, or if `lenient` stops at the last tick. Above 50 rad/s it fails, and says so.
 */
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>

enum { TORQUE, BRAKE, SPEED, ANGLE, D_SPEED, D_ANGLE, COGGING, TICK, LENIENT, LAMP, COUNT };
enum { OK = 0, ERROR = 3 };

typedef struct {
    void (*logger)(void *, const char *, int, const char *, const char *, ...);
} Callbacks;

typedef struct {
    double values[COUNT], time;
    const Callbacks *callbacks;
} Motor;

static void report(Motor *motor, const char *format, double number) {
    if (motor->callbacks) motor->callbacks->logger(NULL, "motor", OK, "", format, number);
}

static double acceleration(const double *v, double speed, double angle) {
    return (v[TORQUE] - v[BRAKE] - speed / 4 - v[COGGING] * sin(angle)) / 3;
}

static void midpoint_step(Motor *motor, double h) {
    double *v = motor->values;
    double speed = v[SPEED] + h / 2 * acceleration(v, v[SPEED], v[ANGLE]);
    v[SPEED] += h * acceleration(v, speed, v[ANGLE] + h / 2 * v[SPEED]);
    v[ANGLE] += h * speed;
    motor->time += h;
}

int fmi2DoStep(Motor *motor, double now, double h) {
    double tick = motor->values[TICK];
    if (tick == 0) {
        for (int n = 0; n < 20; n++) midpoint_step(motor, h / 20);
    } else if (!motor->values[LENIENT] && fabs(remainder(h, tick)) > 1e-9) {
        report(motor, "a step of %g s is off the grid", h);
        return ERROR;
    } else {
        while (motor->time + tick < now + h + 1e-9) midpoint_step(motor, tick);
    }
    if (motor->values[SPEED] <= 50) return OK;
    report(motor, "it bursts above %g rad/s", 50);
    return ERROR;
}

int fmi2GetReal(Motor *motor, const unsigned *references, size_t count, double *out) {
    double *v = motor->values;
    v[D_SPEED] = acceleration(v, v[SPEED], v[ANGLE]);
    v[D_ANGLE] = v[SPEED];
    for (size_t n = 0; n < count; n++) out[n] = v[references[n]];
    return OK;
}

int fmi2SetReal(Motor *motor, const unsigned *references, size_t count, const double *in) {
    for (size_t n = 0; n < count; n++) motor->values[references[n]] = in[n];
    return OK;
}

Motor *fmi2Instantiate(char *name, int kind, char *guid, char *folder, const Callbacks *callbacks) {
    Motor *motor = calloc(1, sizeof *motor);
    motor->callbacks = callbacks;
    return motor;
}

void fmi2FreeInstance(Motor *motor) {
    report(motor, "ran for %g s", motor->time);
    free(motor);
}

int fmi2Reset(void) { abort(); }
int fmi2SetupExperiment(void) { return OK; }
int fmi2EnterInitializationMode(void) { return OK; }
int fmi2ExitInitializationMode(void) { return OK; }

Motor *fmi3InstantiateCoSimulation(void) { return calloc(1, sizeof(Motor)); }
void fmi3FreeInstance(Motor *motor) { free(motor); }
int fmi3Reset(void) { abort(); }
int fmi3EnterInitializationMode(void) { return OK; }
int fmi3ExitInitializationMode(void) { return OK; }
int fmi3GetFloat64(Motor *m, unsigned *r, size_t n, double *out) { return fmi2GetReal(m, r, n, out); }
int fmi3SetFloat64(Motor *m, unsigned *r, size_t n, double *in) { return fmi2SetReal(m, r, n, in); }

int fmi3DoStep(Motor *motor, double now, double h, bool keeps, bool *event, bool *ends) {
    *event = *ends = false;
    return fmi2DoStep(motor, now, h);
}
