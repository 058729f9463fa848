// Draws the views of charts.py with Plotly. Users' text is only ever set as text, or escaped.
(() => {
  "use strict";
  const { views, recessions } = JSON.parse(document.getElementById("chart-data").textContent);
  const HISTORY = { "3 years": 3, "7 years": 7, "20 years": 20, All: Infinity };
  const SHADE = "#e3e3e3";
  const MARKS = { fixed: ["circle", "●"], lower: ["triangle-up", "▲"], upper: ["triangle-down", "▼"] };
  const DASHES = { line: ["solid", "━━"], dashed: ["dash", "╍╍"], floor: ["dot", "┄┄"] };

  const escaped = (text) => text.replace(/[&<>]/g, (sign) => `&#${sign.charCodeAt(0)};`);
  const unique = (items) => [...new Set(items)];

  function add(parent, tag, properties = {}) {
    return parent.appendChild(Object.assign(document.createElement(tag), properties));
  }

  function menu(parent, name, options, chosen, choose) {
    const select = add(add(parent, "label", { textContent: name }), "select", { name });
    options.forEach((text, at) => add(select, "option", { textContent: text, selected: at === chosen }));
    select.onchange = () => choose(select.selectedIndex);
  }

  function since(trace, first) {
    const cut = (values) => values.filter((_, at) => trace.x[at] >= first);
    const parts = ["x", "y", "when", "text"].map((key) => [key, cut(trace[key])]);
    return { ...trace, ...Object.fromEntries(parts), bands: (trace.bands ?? []).map((band) => band.map(cut)) };
  }

  function plotted({ kind, colour, x, y, bands }) {
    const common = { x, y, hoverinfo: "skip" };
    if (kind === "bar") return [{ ...common, type: "bar", marker: { color: colour } }];
    if (kind in MARKS) return [{ ...common, mode: "markers", marker: { color: colour, symbol: MARKS[kind][0], size: 6 } }];
    const isPoint = x.length === 1; // which has no area
    const areas = bands.map(([low, high]) => ({
      ...common, x: [...x, ...[...x].reverse()], y: [...low, ...[...high].reverse()], mode: "lines",
      fill: "toself", fillcolor: `${colour}26`, line: { width: isPoint ? 14 : 0, color: `${colour}33` },
    }));
    const isLone = y.map((_, at) => (y[at - 1] ?? y[at + 1] ?? null) === null);
    const line = { color: colour, width: kind === "floor" ? 1 : 2, dash: DASHES[kind][0] };
    const marker = { color: colour, size: isLone.map((lone) => (lone ? 6 : 0)), line: { width: 0 } };
    return [...areas, { ...common, mode: "lines+markers", line, marker }];
  }

  // One label for all that a period holds.
  function hover(traces, view, height) {
    const lines = new Map();
    for (const { name, x, when, text } of traces) {
      x.forEach((at, point) => {
        if (!text[point]) return;
        const heading = view.x_title ? `${view.x_title}: ${when[point]}` : when[point];
        if (!lines.has(at)) lines.set(at, [`<b>${escaped(heading)}</b>`]);
        lines.get(at).push(escaped(`${name}: ${text[point]}`).replace("\n", "<br>  "));
      });
    }
    const x = [...lines.keys()].sort((a, b) => a - b);
    const text = x.map((at) => lines.get(at).join("<br>"));
    return { x, y: x.map(() => height), text, mode: "markers", marker: { opacity: 0 }, hovertemplate: "%{text}<extra></extra>" };
  }

  // A few wild observations, as in 2020, must not flatten the results.
  function limits(traces, view) {
    const values = (own) => [own.y, ...own.bands.flat()].flat().filter((value) => value !== null);
    const [past, results] = [true, false].map((is) => traces.filter((own) => (own.name === "Data") === is).flatMap(values));
    if (view.start === null || !results.length) return null;
    const all = [...past].sort((a, b) => a - b);
    const usual = [...results, ...all.slice(Math.floor(all.length / 8), Math.ceil((all.length * 7) / 8))];
    const width = Math.max(...usual) - Math.min(...usual);
    const middle = (Math.max(...usual) + Math.min(...usual)) / 2;
    const kept = [...usual, ...past.filter((value) => Math.abs(value - middle) < 0.8 * width)];
    const isCut = kept.length < usual.length + past.length;
    return isCut && width ? [Math.min(...kept) - width / 20, Math.max(...kept) + width / 20] : null;
  }

  // Returns what the legend and caption must mention.
  function draw(plot, traces, view, isLarge) {
    const x = traces.flatMap((own) => own.x);
    const [first, last] = [Math.min(...x), Math.max(...x)];
    const shaded = view.is_dated ? recessions.filter(([from, to]) => to > first && from < last) : [];
    const range = limits(traces, view);
    const y = traces.flatMap((own) => own.y).filter((value) => value !== null).sort((a, b) => a - b);
    const ticks = Math.max(plot.clientWidth / 55, 4);
    const steps = view.x_title ? [1, 2, 4, 12, 24, 60, 120] : [1, 2, 5, 10, 20, 50, 100, 500];
    const margin = (last - first) / 60 + (view.is_dated ? 0.1 : 0.3);
    Plotly.newPlot(plot, [...traces.flatMap(plotted), hover(traces, view, y[y.length >> 1] ?? 0)], {
      height: isLarge ? 340 : 230, margin: { l: 8, r: 8, t: 6, b: 8 }, showlegend: false, dragmode: false,
      font: { family: "system-ui, sans-serif", size: 12, color: "#444" }, barmode: "relative", bargap: x.length > 400 ? 0 : 0.15,
      hovermode: "closest", hoverdistance: -1, hoverlabel: { bgcolor: "#fffffff0", bordercolor: "#999", align: "left", font: { color: "#222", size: 11 } },
      xaxis: {
        range: [first - margin, last + margin], fixedrange: true, automargin: true, showgrid: false, zeroline: false,
        dtick: steps.find((step) => (last - first) / step <= ticks), tickformat: "d", ticks: "outside", tickcolor: "#999",
        title: { text: view.x_title, standoff: 4 }, showspikes: true, spikemode: "across", spikecolor: "#999", spikethickness: 1,
      },
      yaxis: { range, fixedrange: true, automargin: true, gridcolor: "#ececec", zerolinecolor: "#888", nticks: 6, exponentformat: "none" },
      shapes: shaded.map(([x0, x1]) => ({
        type: "rect", name: "Recession", layer: "below", x0, x1, yref: "paper", y0: 0, y1: 1, fillcolor: SHADE, line: { width: 0 },
      })),
    }, { displayModeBar: false, responsive: true });
    return { isShaded: shaded.length > 0, isCut: range !== null };
  }

  function describe(legend, caption, traces, drawn) {
    const entries = new Map(traces.map(({ name, kind, colour }) => [name, [colour, (MARKS[kind] ?? DASHES[kind] ?? [0, "■"])[1]]]));
    if (drawn.some((own) => own.isShaded)) entries.set("Recession", ["#ccc", "█"]);
    for (const [name, [colour, sign]] of entries) {
      const entry = add(legend, "span");
      add(entry, "i", { textContent: sign }).style.color = colour;
      entry.append(name);
    }
    const bands = Math.max(...traces.map((own) => own.bands.length));
    caption.textContent = [
      ["", "Lines are medians, and bands 68% ranges.", "Lines are medians, inside their 68% and 90% ranges."][bands],
      drawn.some((own) => own.isCut) ? "Extreme past values run off the scale." : "",
      "Point at a chart, or tap it, to read its values.",
    ].join(" ");
  }

  function show(chart, state) {
    const all = views[chart.dataset.kind];
    const view = all[state.view];
    const change = (name, changed) => {
      show(chart, { ...state, ...changed });
      chart.querySelector(`select[name="${name}"]`)?.focus();
    };
    chart.querySelectorAll(".js-plotly-plot").forEach((plot) => Plotly.purge(plot));
    chart.replaceChildren();
    const menus = add(chart, "div", { className: "menus" });

    const picked = view.panels.findIndex((panel) => panel.title === state.series);
    if (view.panels.length > 1) {
      const titles = view.panels.map((panel) => panel.title);
      menu(menus, "Series", ["Main series", ...titles], picked + 1, (at) => change("Series", { series: titles[at - 1] }));
    }
    view.choices.forEach(([name, value], place) => {
      const options = unique(all.map((other) => other.choices[place][1]));
      // The view with that choice which keeps most of the others, the earlier ones first.
      const likeness = (other, wanted) => other.choices.reduce(
        (sum, [, own], at) => sum + (at === place ? 100 * (own === wanted) : (own === view.choices[at][1]) / 2 ** at), 0);
      menu(menus, name, options, options.indexOf(value), (at) => {
        const scores = all.map((other) => likeness(other, options[at]));
        change(name, { view: scores.indexOf(Math.max(...scores)) });
      });
      menus.lastChild.lastChild.disabled = options.length < 2;
    });
    let first = -Infinity;
    if (view.start !== null) {
      const names = Object.keys(HISTORY);
      const options = names.map((name) => (view.is_dated ? name : name.replace(/(\d+) years/, (_, count) => `${4 * count} periods`)));
      menu(menus, "History", options, state.history, (history) => change("History", { history }));
      first = view.start - HISTORY[names[state.history]] * (view.is_dated ? 1 : 4);
    }

    const legend = add(chart, "div", { className: "legend" });
    const panels = picked < 0 ? view.panels.filter((panel) => panel.is_main) : [view.panels[picked]];
    const isWide = !view.x_title && view.start === null;
    const grid = add(chart, "div", { className: isWide ? "panels wide" : "panels" });
    const plots = panels.map((panel) => {
      const figure = add(grid, "figure");
      add(add(figure, "figcaption", { textContent: panel.title }), "small", { textContent: panel.unit || "\u00a0" });
      return add(figure, "div");
    });
    const traces = panels.map((panel) => panel.traces.map((trace) => since(trace, first)));
    const drawn = plots.map((plot, at) => draw(plot, traces[at], view, plots.length === 1));
    describe(legend, add(chart, "p", { className: "caption" }), traces.flat(), drawn);
  }

  for (const chart of document.querySelectorAll(".chart")) {
    const view = Number(chart.dataset.view);
    const { panels, start } = views[chart.dataset.kind][view];
    const isShort = Math.max(...panels[0].traces.map((trace) => trace.x.at(-1))) - start < 1.5;
    show(chart, { view, history: isShort ? 0 : 1 });
    chart.parentNode.classList.add("drawn");
  }
})();
