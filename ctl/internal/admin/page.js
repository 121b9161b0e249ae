"use strict";

// The server takes each report's rates over a second and then answers, so the
// page only asks again and draws. Keys are clients' data: nothing here is ever
// parsed as HTML.

const span = 120; // seconds in a plot
const colours = {
  board: "#a855f7", kernel: "#14b8a6", dram: "#3b82f6", pmem: "#84cc16", flash: "#f59e0b", miss: "#94a3b8",
  all: "#3b82f6", hits: "#14b8a6", misses: "#f59e0b", stream: "#3b82f6", udp: "#a855f7", xdp: "#14b8a6",
  drops: "#ef4444", evictions: "#f59e0b",
};
let samples = []; // of {at, rates}

const $ = id => document.getElementById(id);
const sum = list => list.reduce((total, x) => total + x.rate, 0);

function html(tag, className, ...children) {
  const e = Object.assign(document.createElement(tag), { className });
  e.append(...children);
  return e;
}

function svg(tag, attributes, ...children) {
  const e = document.createElementNS("http://www.w3.org/2000/svg", tag);
  Object.entries(attributes).forEach(([name, value]) => e.setAttribute(name, value));
  e.append(...children);
  return e;
}

function scaled(n, step, units) {
  let i = 0;
  for (; n >= step - 0.5 && i < units.length - 1; i++) n /= step;
  return Number(n.toPrecision(3)) + units[i];
}
const count = n => scaled(n < 100 ? Math.round(n * 10) / 10 : n, 1000, ["", "k", "M", "G", "T"]);
const bytes = n => scaled(n, 1024, [" B", " KiB", " MiB", " GiB", " TiB"]);
const time = s => scaled(s * 1e6, 1000, [" µs", " ms", " s"]);
const percent = x => Number((100 * x).toFixed(1)) + "%";

function uptime(s) {
  const [n, unit] = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]].find(([n]) => s >= 2 * n) ?? [1, "s"];
  return `${Math.floor(s / n)} ${unit}`;
}

// ceiling returns a round number of which a quarter is round too.
function ceiling(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * [1, 2, 4, 6, 8, 10].find(step => step * unit >= n);
}

// runs splits the samples where the server was away, or a series has no value.
function runs(value) {
  const all = [[]];
  samples.forEach((s, i) => {
    if (i > 0 && s.at - samples[i - 1].at > 3 || value(s) === null) all.push([]);
    if (value(s) !== null) all.at(-1).push(s);
  });
  return all.filter(run => run.length > 0);
}

// plot draws the series that read finds in each sample's rates, as [name, value].
function plot(id, read, format, { stacked = false, decades = false } = {}) {
  const box = $(id), latest = samples.at(-1), series = read(latest.rates);
  const width = box.clientWidth - 28, left = 48, top = 6, bottom = 142;
  const own = (s, i) => read(s.rates)[i]?.[1] ?? null;
  const below = (s, i) => read(s.rates).slice(0, i).reduce((total, [, v]) => total + v, 0);
  const most = stacked ? 1 : ceiling(Math.max(4, ...samples.flatMap(s => read(s.rates).map(([, v]) => v))));
  const shown = Math.min(span, Math.max(20, Math.ceil((latest.at - samples[0].at) / 20) * 20));
  const ticks = decades ? [1e-6, 1e-4, 1e-2, 1] : [0, 1, 2, 3, 4].map(i => most * i / 4);
  const height = v => decades ? Math.min(Math.max(1 + Math.log10(v) / 6, 0), 1) : v / most;
  const x = at => width - (latest.at - at) / shown * (width - left), y = v => bottom - height(v) * (bottom - top);
  const points = (run, value) => run.map(s => `${x(s.at).toFixed(1)},${y(value(s)).toFixed(1)}`);

  const picture = svg("svg", { role: "img", "aria-label": box.firstChild.textContent });
  for (const v of ticks) {
    picture.append(svg("line", { x1: left, x2: width, y1: y(v), y2: y(v) }), svg("text", { x: left - 6, y: y(v) + 4 }, format(v)));
  }
  for (let ago = 0; ago <= shown; ago += shown / 4) {
    picture.append(svg("text", { x: x(latest.at - ago) + (ago ? 14 : 0), y: bottom + 15 }, ago ? `−${ago} s` : "now"));
  }
  const legend = html("div", "legend");
  series.forEach(([name, value], i) => {
    for (const run of runs(s => own(s, i))) {
      const outline = stacked
        ? [...points(run, s => below(s, i + 1)), ...points(run, s => below(s, i)).reverse()]
        : points([run[0], ...run], s => own(s, i));
      picture.append(svg("path", {
        class: stacked ? "area" : "line", [stacked ? "fill" : "stroke"]: colours[name], d: "M" + outline.join("L"),
      }));
    }
    const swatch = html("i", "");
    swatch.style.background = colours[name];
    legend.append(html("span", "", swatch, name, html("b", "", value === null ? "–" : format(value))));
  });
  box.replaceChildren(box.firstChild, picture, legend);
}

function shares(r) {
  const parts = [...r.answered, { name: "miss", rate: r.misses }], total = sum(parts);
  return parts.map(p => [p.name, total ? p.rate / total : null]);
}

function drawPlots() {
  if (samples.length === 0) return;
  plot("traffic", r => [["all", r.requests], ["hits", r.hits], ["misses", r.misses]], count);
  plot("answered", shares, percent, { stacked: true });
  plot("latency", r => r.latency.map(l => [l.name, l.p99 || null]), time, { decades: true });
  plot("losses", r => [["evictions", r.evictions], ["drops", sum(r.drops)]], count);
}

// table takes rows of [share or null, cell...], and a note to put below them.
function table(id, rows, note) {
  $(id).replaceChildren(...rows.map(([share, ...cells]) => {
    const row = html("tr", share === null ? "" : "share", ...cells.map(text => html("td", "", text)));
    row.style.setProperty("--share", percent(share || 0));
    row.title = cells[0];
    return row;
  }));
  if (note) $(id).append(html("tr", "", Object.assign(html("td", "note", note), { colSpan: 3 })));
}

function drawLists({ tiers, xdp, rates: r }) {
  table("tiers", tiers.map(t => [t.used_bytes / t.size_bytes, t.name, `${bytes(t.used_bytes)} of ${bytes(t.size_bytes)}`]));
  const queued = r.queues.reduce((total, n) => total + n, 0);
  table("queues", r.queues.map((n, i) => [n / queued, `queue ${i}`, count(n) + "/s"]),
    !xdp ? "Off. It needs --xdp IFACE." : `${xdp.interface}, ${xdp.mode} mode` + (xdp.idle ? `. Idle: ${xdp.idle.advice}.` : ""));
  table("drops", r.drops.map(d => [null, d.name, count(d.rate) + "/s", count(d.total) + " in all"]), r.drops.length ? "" : "None so far.");
  table("keys", (r.keys ?? []).map(k => [k.rate / r.keys[0].rate, (k.db ? `[${k.db}] ` : "") + k.name, count(k.rate) + "/s"]),
    !r.keys ? "Keys are shown by wirekv top, and here with --admin-keys." : r.keys.length ? "" : "No requests.");
}

function setState(text, problems) {
  Object.assign($("state"), { textContent: text, className: text === "ready" ? "ready" : "" });
  $("problems").replaceChildren(...problems.map(p => html("li", "", p)));
  document.querySelector("main").className = text === "no answer" ? "stale" : "";
  document.title = `wirekv ${location.host}: ${text}`;
}

function show(report) {
  const r = report.rates, { version, restarts } = report.process, at = performance.now() / 1000;
  samples = [...samples.filter(s => at - s.at <= span), { at, rates: r }];
  setState(report.ready ? "ready" : "not ready", report.problems);
  $("about").textContent = [version, `pid ${report.pid}`, `up ${uptime(report.uptime_seconds)}`,
    `${restarts} live restart${restarts === 1 ? "" : "s"}`].join(" · ");
  const figures = {
    requests: count(r.requests), ratio: r.hits + r.misses ? percent(r.hits / (r.hits + r.misses)) : "–",
    dropped: count(sum(r.drops)), evictions: count(r.evictions), items: count(report.items), connections: count(report.connections),
  };
  Object.entries(figures).forEach(([id, text]) => $(id).textContent = text);
  $("dropped").className = sum(r.drops) ? "bad" : "";
  drawPlots();
  drawLists(report);
}

async function follow() {
  for (let over = "200ms"; ; over = "1s") {
    // A tab that nobody looks at does not have the workers sample keys.
    const query = `status.json?over=${over}&keys=${document.hidden ? 0 : 10}`;
    try {
      const response = await fetch(query, { signal: AbortSignal.timeout(10000) });
      if (!response.ok) throw new Error(await response.text());
      const report = await response.json();
      // A live restart cuts a window short, perhaps too short to mean anything.
      if (report.rates.seconds >= 0.1) show(report);
    } catch (error) {
      setState("no answer", [error.message]);
      await new Promise(resolve => setTimeout(resolve, 1000));
    }
  }
}

addEventListener("resize", drawPlots);
follow();
