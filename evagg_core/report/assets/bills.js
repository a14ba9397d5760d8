// The chart of "What does the lot gain?"
"use strict";

function drawPeakDay(position) {
  const { day, time, plain_kw, managed_kw, building_kw } = data.peak_days[position];
  const steps = (extra = {}) => ({ mode: "lines", line: { shape: "hv", ...extra } });
  const traces = [
    line("Plain charging", 5, time, plain_kw, steps({ dash: "4px,2px" })),
    line("With evagg", 0, time, managed_kw, steps({ width: 2.5 })),
    line("The building alone", 3, time, building_kw.some(Boolean) ? building_kw : [], steps({ width: 1 })),
  ];
  draw("peak-day", traces, { title: `${day} (Eastern)`, type: "date", tickformat: "%H:%M" },
    { title: "Load at the meter (kW)", rangemode: "tozero" });
}

pick("billed-site", data.peak_days.map(({ name }) => name), drawPeakDay);
