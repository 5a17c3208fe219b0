// The report's interactive map. explorer.py writes its data. Users' text goes only into textContent.
(async () => {
  const element = (name) => document.getElementById(`explorer-${name}`);
  const bytes = (text) => Uint8Array.from(atob(text), (letter) => letter.charCodeAt(0));
  const floats = (text) => new Float32Array(bytes(text).buffer);

  const packed = new Blob([bytes(element("library").textContent)]).stream();
  const script = document.createElement("script");
  script.textContent = await new Response(packed.pipeThrough(new DecompressionStream("gzip"))).text();
  document.head.append(script);

  const data = JSON.parse(element("data").textContent);
  for (const name of ["points", "when", "areas", "beyond"]) data[name] = floats(data[name]);
  if (data.lattice) data.lattice.cell = floats(data.lattice.cell);
  for (const each of data.responses) {
    for (const name of ["mean", "sd", "quantiles", "zeroScore"]) each[name] &&= floats(each[name]);
  }
  const levels = data.levels.length;
  const middle = (levels - 1) / 2;
  const response = () => data.responses[element("response").selectedIndex];
  const threshold = () => Number(element("threshold").value);
  const quantile = (row, k) => response().quantiles[row * levels + k];
  const place = (row, axis) => data.origin[axis] + data.points[2 * row + axis];
  const plain = (x, digits = 4) => x.toLocaleString("en", { maximumSignificantDigits: digits });
  const percent = (share) => `${(100 * share).toFixed(1)}%`;
  let rows = [];
  let picked = null;

  // The normal's upper tail, to 1e-7 (Abramowitz and Stegun, 26.2.17).
  function upperTail(z) {
    const t = 1 / (1 + 0.2316419 * Math.abs(z));
    const terms = [1.330274429, -1.821255978, 1.781477937, -0.356563782, 0.31938153];
    const tail = (t * terms.reduce((sum, term) => sum * t + term) * Math.exp((-z * z) / 2)) / Math.sqrt(2 * Math.PI);
    return z > 0 ? tail : 1 - tail;
  }

  // A law that leans to the right is straighter on a log scale.
  function exceedance(row, limit) {
    const [least, centre, most] = [0, middle, levels - 1].map((k) => quantile(row, k));
    if (Number.isNaN(centre)) return NaN;
    const zeroScore = response().zeroScore?.[row];
    if (zeroScore !== undefined && limit < 0) return 1;
    if (least === most) return Number(limit < least);
    let k = 0;
    while (k < levels - 2 && quantile(row, k + 1) <= limit) k += 1;
    const [low, high] = [quantile(row, k), quantile(row, k + 1)];
    if (low === high) return Number(limit < low);
    const scale = low > 0 && limit > 0 && most - centre > 1.5 * (centre - least) ? Math.log : (x) => x;
    const first = low === 0 && zeroScore !== undefined ? zeroScore : data.scores[k];
    const share = (scale(limit) - scale(low)) / (scale(high) - scale(low));
    return upperTail(first + share * (data.scores[k + 1] - first));
  }

  const layers = {
    mean: (row) => response().mean[row],
    median: (row) => quantile(row, middle),
    sd: (row) => response().sd[row],
    "lower bound": (row) => quantile(row, 1),
    "upper bound": (row) => quantile(row, levels - 2),
    "chance above the threshold": (row) => exceedance(row, threshold()),
  };

  function colouring(values, isChance) {
    if (isChance) return { shown: values, limits: [0, 1], colorscale: "YlOrRd", reversescale: true, colorbar: {} };
    const sorted = Float64Array.from(values.filter(Number.isFinite)).sort();
    const [least, centre, most] = [sorted[0], sorted[sorted.length >> 1], sorted.at(-1)];
    if (!(least > 0 && most > 4 * least && most - centre > 2 * (centre - least))) {
      return { shown: values, limits: [least, most], colorscale: "Viridis", colorbar: { exponentformat: "none" } };
    }
    const ticks = [0.05, 0.275, 0.5, 0.725, 0.95].map((t) => Number((least * (most / least) ** t).toPrecision(2)));
    const colorbar = { tickvals: ticks.map(Math.log), ticktext: ticks.map((x) => plain(x)) };
    return { shown: values.map(Math.log), limits: [least, most].map(Math.log), colorscale: "Viridis", colorbar };
  }

  function cells(values, { limits, ...style }) {
    if (!data.lattice) {
      const [x, y] = [0, 1].map((axis) => rows.map((row) => place(row, axis)));
      const marker = { color: values, cmin: limits[0], cmax: limits[1], size: 7, showscale: true, ...style };
      return { type: "scatter", mode: "markers", x, y, marker, hoverinfo: "none" };
    }
    const { x, y, cell } = data.lattice;
    const z = y.map(() => Array(x.length).fill(null));
    rows.forEach((row, k) => (z[Math.floor(cell[row] / x.length)][cell[row] % x.length] = values[k]));
    return { type: "heatmap", x, y, z, zmin: limits[0], zmax: limits[1], hoverongaps: false, hoverinfo: "none", ...style };
  }

  function drawMap() {
    const time = Math.max(element("time").selectedIndex, 0);
    rows = [...data.when.keys()].filter((row) => data.when[row] === time);
    const name = element("layer").value;
    const { shown, ...style } = colouring(rows.map(layers[name]), name.startsWith("chance"));
    const veil = { limits: [0, 1], colorscale: [[0, "white"], [1, "white"]], showscale: false, opacity: 0.45 };
    const marks = ([x, y], marker) => ({ type: "scatter", mode: "markers", x, y, marker, hoverinfo: "skip" });
    const traces = [
      cells(shown, style),
      ...(data.lattice ? [{ ...cells(rows.map((row) => data.beyond[row] || null), veil), hoverinfo: "skip" }] : []),
      marks(data.sites, { size: 4, color: "white", line: { color: "black", width: 0.6 } }),
      marks(data.advised, { size: 12, symbol: "star", color: "#D55E00", line: { color: "white", width: 1 } }),
    ];
    const axis = { exponentformat: "none", showgrid: false, zeroline: false, automargin: true };
    const layout = {
      xaxis: { ...axis },
      yaxis: { ...axis, scaleanchor: "x", scaleratio: data.stretch },
      margin: { t: 30, r: 0, b: 30, l: 40 },
      dragmode: "pan",
      showlegend: false,
      uirevision: "kept",
    };
    const config = { responsive: true, scrollZoom: true, displaylogo: false, modeBarButtons: [["zoomIn2d", "zoomOut2d", "resetScale2d"]] };
    return Plotly.react(element("map"), traces, layout, config);
  }

  function sayArea() {
    let above = 0;
    let whole = 0;
    for (const row of rows) {
      const chance = exceedance(row, threshold());
      if (Number.isNaN(chance)) continue;
      above += chance * data.areas[row];
      whole += data.areas[row];
    }
    element("area").textContent = `${percent(above / whole)} of the area is expected to have ${response().name} above ${plain(threshold())}.`;
  }

  function sayCell() {
    if (picked === null) return;
    const distance = (row) => (place(row, 0) - picked.x) ** 2 + (place(row, 1) - picked.y) ** 2;
    const row = rows.reduce((best, each) => (distance(each) < distance(best) ? each : best));
    const where = data.axes.map((name, axis) => `${name} ${plain(place(row, axis), 7)}`).join(", ");
    const [mean, median, sd, lower, upper, chance] = Object.values(layers).map((layer) => layer(row));
    element("cell").textContent =
      `At ${where}: mean ${plain(mean)}, median ${plain(median)}, sd ${plain(sd)}, ` +
      `95% interval ${plain(lower)} to ${plain(upper)}, chance above ${percent(chance)}.` +
      (data.beyond[row] ? " This cell lies beyond the data." : "");
    const [least, most] = [quantile(row, 0), quantile(row, levels - 1)];
    const x = Array.from({ length: 121 }, (_, k) => least + ((most - least) * k) / 120);
    const curve = { x, y: x.map((limit) => exceedance(row, limit)), line: { color: "#0072B2" }, hoverinfo: "x+y" };
    const layout = {
      xaxis: { title: { text: "value" }, exponentformat: "none", range: [least, most] },
      yaxis: { title: { text: "chance above it" }, range: [0, 1] },
      shapes: [{ type: "line", x0: threshold(), x1: threshold(), y0: 0, y1: 1, line: { color: "#D55E00", dash: "dot" } }],
      margin: { t: 10, r: 10, b: 40, l: 50 },
      height: 220,
    };
    Plotly.react(element("law"), [curve], layout, { responsive: true, displayModeBar: false });
  }

  async function refresh() {
    await drawMap();
    sayArea();
    sayCell();
  }

  function startResponse() {
    const medians = Float64Array.from(data.when, (_, row) => quantile(row, middle)).filter(Number.isFinite).sort();
    const start = response().threshold ?? Number(medians[medians.length >> 1].toPrecision(2));
    Object.assign(element("slider"), { min: Math.min(medians[0], start), max: Math.max(medians.at(-1), start) });
    element("slider").value = element("threshold").value = start;
  }

  const choices = { layer: Object.keys(layers), time: data.times, response: data.responses.map((each) => each.name) };
  for (const [name, labels] of Object.entries(choices)) {
    element(name).append(...labels.map((label) => new Option(label)));
    element(name).parentElement.hidden = labels.length < 2;
    element(name).addEventListener("change", () => {
      if (name === "response") startResponse();
      refresh();
    });
  }
  for (const [moved, other] of [["slider", "threshold"], ["threshold", "slider"]]) {
    element(moved).addEventListener("input", () => {
      const value = Number(element(moved).value);
      element(other).value = moved === "slider" ? Number(value.toPrecision(3)) : value;
      element("layer").value = "chance above the threshold";
      refresh();
    });
  }
  if (data.when.length < data.cells) {
    element("note").textContent = `To keep the page small, it shows ${plain(data.when.length, 9)} of the ${plain(data.cells, 9)} cells.`;
  }
  document.getElementById("explorer").hidden = false;
  startResponse();
  await refresh();
  element("map").on("plotly_click", ({ points: [{ x, y }] }) => {
    picked = { x, y };
    sayCell();
  });
})();
