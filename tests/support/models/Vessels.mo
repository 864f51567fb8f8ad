package Vessels
  model Heated "Water runs through a heated vessel, and out through an orifice"
    parameter Real area = 2.0;
    input Real inflow(unit = "m3/s", start = 0.05);
    input Real heat(start = 500);
    input Real inlet(start = 20);
    output Real level;
    output Real temperature(unit = "degC");
    output Real wall "Follows the heat at once";
    Real h(start = 0.6, fixed = true);
    Real T(start = 15, fixed = true);
  equation
    area * der(h) = inflow - 0.05 * sqrt(h);
    area * h * der(T) = inflow * (inlet - T) + heat / 4186;
    level = h;
    temperature = T;
    wall = T + 0.01 * heat;
  end Heated;

  model Piped "A dead time, which is in no state; and a start that the model works out itself"
    input Real steam(start = 2);
    output Real outlet;
    Real T;
    discrete Real pipe[16](each start = 40, each fixed = true);
  initial equation
    der(T) = 0;
  equation
    30 * der(T) = 10 * steam ^ 2 - T;
    when sample(0, 0.5) then
      pipe = cat(1, {T}, pre(pipe[1:15]));
    end when;
    outlet = pipe[16];
  end Piped;

  model Slow
    input Real u(start = 2);
    output Real y(start = 4, fixed = true);
    Real valve(start = 2, fixed = true);
  equation
    2 * der(valve) = u - valve;
    1e5 * der(y) = valve ^ 2 - y;
  end Slow;
end Vessels;
