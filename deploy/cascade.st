(* The PLC's side of a cascade, in IEC 61131-3 Structured Text. It stands in front of the PLC's own
   flow loop, in place of MimoloopActuator in watchdog.st.

   How far this was checked: blark parses it, and a test executes its statements scan by scan under
   mimoloop's supervisor. It has run on NO PLC. A vendor's PID block may have these outputs already.

   Call it once in every scan, after MimoloopWatchdog. Give WorkingSetpoint to the flow loop. *)

FUNCTION_BLOCK MimoloopSlave
VAR_INPUT
    Remote : BOOL;              (* from MimoloopWatchdog *)
    Cascade : BOOL;             (* the operator's switch *)
    SlaveInAuto : BOOL;         (* the flow loop's own mode *)
    Flow : REAL;                (* its measurement *)
    Valve : REAL;               (* its output, from 0 to 100. More gives more flow. *)
    Lowest : REAL;              (* of the set point *)
    Highest : REAL;
END_VAR
VAR_IN_OUT
    Command : REAL;             (* the actuator's tag *)
    WorkingSetpoint : REAL;     (* working_setpoint. Out of cascade, the operator moves it. *)
END_VAR
VAR_OUTPUT
    InCascade : BOOL;           (* in_cascade *)
    LimitedHigh : BOOL;         (* limited_high *)
    LimitedLow : BOOL;          (* limited_low *)
END_VAR

InCascade := Cascade AND SlaveInAuto;
IF NOT SlaveInAuto THEN
    WorkingSetpoint := Flow;    (* so that the flow loop too returns without a bump *)
END_IF;

IF NOT (InCascade AND Remote) THEN
    Command := WorkingSetpoint; (* the flow stays where it is, also if mimoloop is gone *)
ELSIF Command > Highest THEN
    WorkingSetpoint := Highest;
ELSIF Command < Lowest THEN
    WorkingSetpoint := Lowest;
ELSIF Command >= Lowest THEN    (* false for a NaN *)
    WorkingSetpoint := Command;
END_IF;

LimitedHigh := Valve >= 100.0 OR WorkingSetpoint >= Highest;
LimitedLow := Valve <= 0.0 OR WorkingSetpoint <= Lowest;
END_FUNCTION_BLOCK
