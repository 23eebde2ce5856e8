// The table of recordings: filtered, sorted and shown a page at a time.
const PAGE = 25;
const byId = (id) => document.getElementById(id);
let names, columns, order;
const collator = new Intl.Collator(undefined, { numeric: true });
let page = 0;

// Its code has a digit for each part's usable share, then a letter for each part's rate.
function timeline(code) {
  const canvas = Object.assign(document.createElement("canvas"), { width: 320, height: 48 });
  const [pen, parts] = [canvas.getContext("2d"), code.length / 2];
  const width = canvas.width / parts;
  for (let part = 0; part < parts; part++) {
    pen.fillStyle = `color-mix(in srgb, #9ccbe8 ${(100 * code[part]) / 9}%, #f6d9c6)`;
    pen.fillRect(part * width, 0, width, canvas.height);
    pen.fillStyle = "#1d2329";
    pen.fillRect(part * width, 45 - 1.8 * (code.charCodeAt(parts + part) - 97), width, 3);
  }
  return canvas;
}

function show() {
  const text = byId("filter").value.toLowerCase();
  const matches = (row) => columns.some((cells, k) => names[k] !== "timeline" && String(cells[row] ?? "").toLowerCase().includes(text));
  const rows = text ? order.filter(matches) : order;
  const first = page * PAGE;
  const body = byId("recordings").tBodies[0];
  body.replaceChildren();
  for (const row of rows.slice(first, first + PAGE)) {
    const line = body.insertRow();
    line.className = columns[names.indexOf("status")][row];
    for (const cells of columns) {
      const cell = line.insertCell();
      if (cells === columns[names.indexOf("timeline")]) cell.append(timeline(cells[row] ?? ""));
      else cell.textContent = cells[row] ?? "";
      cell.className = typeof cells[row] === "number" ? "number" : cell.textContent.length > 40 ? "long" : "";
    }
  }
  byId("count").textContent = `${Math.min(first + 1, rows.length)} to ${first + body.rows.length} of ${rows.length}`;
  byId("previous").disabled = page === 0;
  byId("next").disabled = first + PAGE >= rows.length;
}

function sortBy(heading, cells) {
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of heading.parentNode.cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  order.sort((i, j) => {
    const [a, b] = [cells[i], cells[j]];
    if (a === null || b === null) return (a === null) - (b === null);
    return sign * (typeof a === "number" ? a - b : collator.compare(a, b));
  });
  turnTo(0);
}

function turnTo(number) {
  page = number;
  show();
}

async function unpacked(data) {
  if (!data.gzip) return data;
  const bytes = new Blob([Uint8Array.from(atob(data.gzip), (c) => c.charCodeAt(0))]);
  return new Response(bytes.stream().pipeThrough(new DecompressionStream("gzip"))).json();
}

unpacked(JSON.parse(byId("data").textContent)).then((table) => {
  ({ names, columns } = table);
  order = columns[0].map((_, row) => row);
  names.forEach((name, column) => {
    const heading = byId("recordings").tHead.rows[0].appendChild(document.createElement("th"));
    heading.appendChild(document.createElement("button")).textContent = name;
    heading.onclick = () => sortBy(heading, columns[column]);
  });
  byId("filter").oninput = () => turnTo(0);
  byId("previous").onclick = () => turnTo(page - 1);
  byId("next").onclick = () => turnTo(page + 1);
  show();
});
