// The list of recordings, and the form that sorts and filters it.
const FILTERS = [...byId("filter").elements].filter(({ name }) => name);

const list = latest(async () => {
  const { rows, count, total, reviewed, columns } = await ask("recordings", { most: place.most });
  byId("recordings").replaceChildren(...rows.map(listItem));
  const some = count < total ? `${count.toLocaleString("en")} of ` : "";
  byId("count").textContent = some + counted(total, "recording") + (reviewed ? `, ${reviewed.toLocaleString("en")} reviewed` : "");
  Object.assign(byId("more"), { hidden: rows.length === count, textContent: `${(count - rows.length).toLocaleString("en")} more` });
  offer(byId("column"), columns, "");
  offer(byId("by-metadata"), columns, "metadata:");
  byId("metadata").hidden = !columns.length;
  markCurrent();
});

function listItem({ name, status, reason, usable, warnings, episodes, reviewed, metadata }) {
  const kinds = Object.entries(episodes).map(([kind, count]) => `${count} ${kind}`);
  const marks = [
    [status !== "ok", `✖ ${status}`, reason],
    [warnings.length, "⚠", warnings.join("\n")],
    [kinds.length, `◆${Object.values(episodes).reduce((sum, count) => sum + count, 0)}`, kinds.join("\n")],
    [reviewed, "✓", "reviewed"],
    [usable !== null, `${Math.round(100 * usable)}% usable`, "of its least usable channel"],
    ...metadata.map((cell) => [true, cell, "its metadata"]),
  ];
  const button = Object.assign(element("button", name), { value: name, onclick: onAction(() => open(name)) });
  for (const [applies, text, title] of marks) {
    if (applies) button.append(" ", Object.assign(element("small", text), { title }));
  }
  const item = element("li", "");
  item.append(button);
  return item;
}

// Gives a list of options the columns of metadata, and keeps the one that is chosen.
function offer(holder, columns, prefix) {
  if (String([...holder.children].map(({ text }) => text)) === String(columns)) return;
  holder.replaceChildren(...columns.map((name) => new Option(name, prefix + name)));
  showFilter();
}

function markCurrent() {
  for (const button of byId("recordings").querySelectorAll("button")) button.ariaCurrent = button.value === place.recording;
}

function showFilter() {
  for (const input of FILTERS) {
    if (input.type === "checkbox") input.checked = Boolean(place.filter[input.name]);
    else input.value = place.filter[input.name] ?? "";
  }
}

function readFilter() {
  const filter = Object.fromEntries([...new FormData(byId("filter"))].filter(([, value]) => value));
  update({ filter, most: LISTED, rank: null });
  writeAddress();
  list();
}

async function openFirst() {
  const { rows } = await ask("recordings", { most: 1 });
  if (rows.length) await open(rows[0].name);
  else if (place.filter.search) throw new Error(`no recording in the list is called ${place.filter.search}`);
}
