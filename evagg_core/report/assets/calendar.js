// The calendar of each day's profit. A cell is one site's day in one run, which a click opens.
"use strict";

const KINDS = { loss: "Loss", off: "Turned down", open: "Not over", closed: "Closed", unplanned: "Not planned" };
const DAY_MS = 86400000;
const weekday = (day) => (new Date(day).getUTCDay() + 6) % 7;
const monthName = (day) => new Date(day).toLocaleString("en-US", { month: "short", timeZone: "UTC" });
const siteIn = (run, wanted) => Math.max(0, run.sites.indexOf(wanted));

// A site's days are parsed only when they are needed. It has one for each of its run's, planned or not.
function daysOf(runAt, siteAt) {
  const { days, days_off } = data.runs[runAt];
  const columns = readJson(`days-${runAt}-${siteAt}`);
  return days.map((day) => {
    const at = columns.day.indexOf(day);
    const own = Object.fromEntries(Object.entries(columns).map(([name, values]) => [name, values[at]]));
    return { ...own, day, isPlanned: at >= 0, isClosed: weekday(day) > 4 || days_off[siteAt].includes(day) };
  });
}

function kindOf(day) {
  if (day.isClosed) return "closed";
  if (!day.isPlanned) return "unplanned";
  if (!day.is_active) return "off";
  if (day.profit_usd === null) return "open";
  return day.profit_usd < 0 ? "loss" : "gain";
}

// The shades change at quantiles. Even steps would leave nearly every day the palest.
function shadeEdges(days) {
  const gains = days.map((day) => day.profit_usd).filter((usd) => usd >= 1).sort((a, b) => a - b);
  const edges = [0.3, 0.6, 0.9].map((share) => Number(gains[Math.floor(share * gains.length)]?.toPrecision(1) ?? 0));
  return [...new Set([0, ...edges])];
}

function grouped(days, key) {
  const groups = new Map(days.map((day) => [key(day), []]));
  for (const day of days) groups.get(key(day)).push(day);
  return [...groups.values()];
}

function dayCell(day, edges) {
  const kind = kindOf(day);
  const shade = kind === "gain" ? edges.filter((edge) => edge <= day.profit_usd).length : "";
  const title = `${day.day}: ${["gain", "loss"].includes(kind) ? dollars(day.profit_usd) : KINDS[kind].toLowerCase()}`;
  const cell = element("a", { className: `day ${kind}${shade}`, href: "#one-day", title, tabIndex: -1 });
  cell.dataset.day = day.day;
  cell.style.gridRow = weekday(day.day) + 2;
  return cell;
}

function yearBlock({ runAt, site, days }, edges) {
  const column = (...cells) => element("div", { className: "week" }, ...cells);
  const weeks = grouped(days, ({ day }) => Date.parse(day) - weekday(day) * DAY_MS);
  const months = weeks.map(([{ day }]) => monthName(day));
  // A month's name is two weeks wide, so a month with less room than that goes unnamed.
  const heading = (at) => (months[at] !== months[at - 1] && months[at] === (months[at + 1] ?? months[at]) ? months[at] : "");
  const grid = element("div", { className: "weeks" },
    column(...["", "Mon", "Tue", "Wed", "Thu", "Fri"].map((name) => element("span", {}, name))),
    ...weeks.map((week, at) => column(element("span", {}, heading(at)), ...week.map((day) => dayCell(day, edges)))));
  grid.dataset.run = runAt;
  const where = element("span", { className: "quiet" }, ` ${site} ${days[0].day.slice(0, 4)}`);
  return element("div", { className: "year" }, element("p", {}, data.runs[runAt].name, where), grid);
}

function drawCalendar(wantedSite) {
  const blocks = data.runs.flatMap((run, runAt) => {
    const siteAt = siteIn(run, wantedSite);
    const site = run.sites.length > 1 ? `${run.sites[siteAt]},` : "";
    const weekdays = daysOf(runAt, siteAt).filter(({ day }) => weekday(day) < 5);
    return grouped(weekdays, ({ day }) => day.slice(0, 4)).map((days) => ({ runAt, site, days }));
  }).sort((a, b) => parseInt(a.days[0].day) - parseInt(b.days[0].day));
  const edges = shadeEdges(blocks.flatMap(({ days }) => days));
  const calendar = byId("calendar");
  calendar.replaceChildren(...blocks.map((block) => yearBlock(block, edges)));
  calendar.querySelector("a")?.removeAttribute("tabindex");
  const shades = edges.map((usd, at) => [`gain${at + 1}`, `${dollars(usd)} ${edges[at + 1] ? `to ${dollars(edges[at + 1])}` : "or more"}`]);
  const keys = [...shades, ...Object.entries(KINDS).filter(([kind]) => calendar.querySelector(`.${kind}`))];
  byId("calendar-legend").replaceChildren(...keys.map(([kind, text]) => element("span", {}, element("i", { className: `day ${kind}` }), text)));
}

// The calendar is one tab stop: the cell that last had the focus.
byId("calendar").addEventListener("focusin", ({ target }) => {
  byId("calendar").querySelector("a:not([tabindex])").tabIndex = -1;
  target.removeAttribute("tabindex");
});

byId("calendar").onkeydown = (event) => {
  if (event.altKey || event.metaKey) return;
  const cells = [...byId("calendar").querySelectorAll("a")];
  const [at, year] = [cells.indexOf(event.target), event.target.closest(".year")];
  const targets = {
    ArrowUp: cells[at - 1], ArrowDown: cells[at + 1], ArrowLeft: cells[at - 5], ArrowRight: cells[at + 5],
    PageUp: year.previousSibling?.querySelector("a"), PageDown: year.nextSibling?.querySelector("a"),
  };
  if (!(event.key in targets)) return;
  event.preventDefault();
  targets[event.key]?.focus();
};
