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

function drawOverview({ lanes, step, duration, excluded }) {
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
  fit(model("overview", "rate.range"), overviews.map((overview) => overview.rate), 20);
  fit(model("overview", "pressure.range"), overviews.flatMap((overview) => [overview.sbp ?? [], overview.dbp ?? []]), 20);
}

function drawLanes(lanes) {
  const [start, stop] = [toAxis(place.start), toAxis(place.start + place.seconds)];
  const visible = ({ x, y }) => y.filter((_, k) => x[k] >= start && x[k] <= stop);
  const rates = [];
  (drawn = lanes).forEach((lane, index) => {
    const part = (name) => model("lanes", `lane${index}.${name}`);
    const curve = { x: lane.values.map((_, k) => toAxis(lane.first + k * lane.step)), y: lane.values };
    const marks = Object.entries(place.seconds > MARKED_SECONDS ? {} : (lane.marks ?? {}));
    part("curve").data = curve;
    fit(part("range"), [visible(curve)], 0);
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
