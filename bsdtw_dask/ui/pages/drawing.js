// Filling Bokeh's figures with what the server sends.
const documents = {};
const model = (figure, name) => documents[figure].get_model_by_name(name);
const MARKED_SECONDS = 45;
let drawn = [];

async function embed(figures) {
  for (const [name, item] of Object.entries(figures)) {
    documents[name]?.clear();
    byId(name).replaceChildren();
    const before = Bokeh.documents.length;
    await Bokeh.embed.embed_item(item, name);
    [documents[name]] = Bokeh.documents.splice(before);
  }
}

function strips(limits) {
  const times = Array.from(limits ?? [], toAxis);
  return { a: times.filter((_, k) => k % 2 === 0), b: times.filter((_, k) => k % 2 === 1) };
}

function fit(range, lists, least) {
  let [low, high] = [Infinity, -Infinity];
  for (const values of lists) {
    for (const value of values) {
      if (value < low) low = value;
      if (value > high) high = value;
    }
  }
  const margin = 0.08 * (high - low) + Math.max(least - (high - low), 0) / 2 || 1;
  if (low <= high) range?.setv({ start: low - margin, end: high + margin });
}

// Fills a source, if the figure has it, with the monitor's readings of one kind. Returns them.
function drawNumerics(source, numerics, kind) {
  const own = numerics.filter((readings) => readings.kind === kind);
  const data = {
    x: own.flatMap(({ x }) => Array.from(x, toAxis)),
    y: own.flatMap(({ y }) => Array.from(y)),
    name: own.flatMap(({ x, name }) => Array.from(x, () => name)),
  };
  if (!source) return { x: [], y: [] };
  return (source.data = data);
}

function drawOverview({ lanes, step, duration, excluded, episodes, numerics }) {
  model("overview", "times").setv({ start: toAxis(0), end: toAxis(duration) });
  lanes.forEach((overview, index) => {
    model("lanes", `lane${index}.excluded`).data = strips(excluded[index]);
    if (!overview) return;
    const x = overview.rate.map((_, bin) => toAxis((bin + 0.5) * step));
    const nothing = x.map(() => NaN);
    const usable = overview.usable.map((share) => 0.85 * (share || 0));
    model("overview", `course${index}`).data = { sbp: nothing, dbp: nothing, ...overview, usable, x, width: x.map(() => 1000 * step) };
  });
  const overviews = lanes.filter(Boolean);
  const [rates, pressures] = ["rate", "pressure"].map((kind) => drawNumerics(model("overview", `${kind}.numerics`), numerics, kind).y);
  fit(model("overview", "rate.range"), [rates, ...overviews.map((overview) => overview.rate)], 20);
  fit(model("overview", "pressure.range"), [pressures, ...overviews.flatMap((overview) => [overview.sbp ?? [], overview.dbp ?? []])], 20);
  if (episodes) model("overview", "episodes").data = { kind: episodes.kind, a: episodes.start.map(toAxis), b: episodes.stop.map(toAxis) };
  byId("numerics").textContent = numerics.length ? `Rings are the monitor's own readings: ${numerics.map(({ name }) => name).join(", ")}` : "";
}

function drawLanes({ lanes, numerics }) {
  const [start, stop] = [toAxis(place.start), toAxis(place.start + place.seconds)];
  const visible = ({ x, y }) => y.filter((_, k) => x[k] >= start && x[k] <= stop);
  const rates = [drawNumerics(model("lanes", "rate.numerics"), numerics, "rate")];
  (drawn = lanes).forEach((lane, index) => {
    const part = (name) => model("lanes", `lane${index}.${name}`);
    const curve = { x: lane.values.map((_, k) => toAxis(lane.first + k * lane.step)), y: lane.values };
    const marks = Object.entries(place.seconds > MARKED_SECONDS ? {} : (lane.marks ?? {}));
    part("curve").data = curve;
    fit(part("range"), [visible(curve)], 0);
    drawNumerics(part("numerics"), numerics, "pressure");
    part("unusable").data = strips(lane.unusable);
    part("marks").data = {
      x: marks.flatMap(([, { x }]) => Array.from(x, toAxis)),
      y: marks.flatMap(([, { y }]) => Array.from(y)),
      colour: marks.flatMap(([name, { x }]) => Array.from(x, () => given.colours[name] ?? "#000000")),
    };
    if (lane.rates) rates.push((part("rates").data = { x: lane.beats.map(toAxis), y: lane.rates }));
  });
  fit(model("lanes", "rate.range"), rates.map(visible), 20);
}

// The time under the pointer, in one of the figures.
function timeAt(event, figure) {
  const [box, [left, right]] = [byId(figure).getBoundingClientRect(), given.borders];
  const { start, end } = model(figure, "times");
  return fromAxis(start + ((event.clientX - box.left - left) / (box.width - left - right)) * (end - start));
}

function laneAt(event) {
  const panels = documents.lanes.roots()[0].children.map((panel) => Bokeh.index.find_one(panel).el);
  return panels.slice(0, -1).findIndex((panel) => event.composedPath().includes(panel));
}
