// Editing what is chosen, with notes; and the list of the recording's edits.
const UNASKED_BEATS = { delete: 1, exclude: 20 }; // an edit of more needs a confirmation

// Why an action cannot be done to what is chosen; empty if it can.
function whyNot(action) {
  const { lane, stop, beat } = place.chosen ?? {};
  const channel = place.about?.channels[lane];
  if (!channel) return "nothing is chosen; click a beat";
  if (!channel.editable && !(action === "exclude" && byId("all").checked)) {
    return `${channel.name} has no stored beats; choose another channel${action === "exclude" ? ", or tick “in all channels”" : ""}`;
  }
  if (action === "exclude" && stop === undefined) return "no stretch is chosen; shift-click where it ends";
  if (action === "add" && stop !== undefined) return "a stretch is chosen; click where the beat is";
  if (action === "delete" && stop === undefined && !beat) return "no beat is chosen; click one";
  return "";
}

// `chosen` is what was chosen when the key was pressed.
async function editChosen(action, chosen) {
  if (chosen !== place.chosen) throw new Error("nothing was changed, since the choice has just moved; look, and try again");
  if (whyNot(action)) throw new Error(whyNot(action));
  const { lane, stop } = chosen;
  const start = action === "add" ? chosen.spot : chosen.start;
  if (!isInView(start) && !(start < place.start && stop > place.start)) {
    throw new Error("nothing was changed, since what is chosen is out of view; choose again");
  }
  const all = action === "exclude" && byId("all").checked;
  const edit = { action, channel: all ? "" : place.about.channels[lane].name, start, stop: stop ?? null };
  if (stop !== undefined && !(await confirmStretch({ ...edit, ...(await ask("count", { lane, all, start, stop })) }))) return;
  await makeEdit(edit, { on: edit.channel, all, start: start.toFixed(3), stop: stop?.toFixed(3) });
  if (action !== "add") return;
  const { beat } = await ask("beat", { lane, time: start });
  place.chosen = { ...chosen, start: beat?.time ?? start, beat };
  showChoice();
}

// All of the stretch is in view while the question is asked.
async function confirmStretch(edit) {
  const { action, start, stop, beats } = edit;
  const isWhole = isInView(start) && isInView(stop);
  if (isWhole && beats <= UNASKED_BEATS[action]) return true;
  if (!isWhole) centre((start + stop) / 2, 1.2 * (stop - start));
  byId("question").textContent = `${sentence(editInWords(edit))}?`;
  Object.assign(byId("confirm"), { returnValue: "" }).showModal();
  await new Promise((answered) => (byId("confirm").onclose = answered));
  return byId("confirm").returnValue === "yes";
}

function editInWords({ action, channel, start, stop, beats }) {
  if (action === "review") return stop === null ? "reviewed" : `reviewed ${onAxis(start)} to ${onAxis(stop)}`;
  const span = stop === null ? `at ${onAxis(start)}` : `${onAxis(start)} to ${onAxis(stop)} (${(stop - start).toFixed(1)} s)`;
  const count = action === "add" ? 1 : beats;
  return `${action} ${channel || "all channels"} ${span}${count === undefined ? "" : `, ${counted(count, "beat")}`}`;
}

// The note's field goes with the edit, and then stays with it until something else is chosen.
async function makeEdit(edit, more) {
  await releaseNote();
  const note = byId("note").value;
  const words = edit.action === "review" ? "reviewed" : editInWords(edit);
  const numbers = await save(words + (note && `, “${note}”`), { action: edit.action, seen: place.about.seen, note, ...more });
  if (numbers?.length) bindNote({ number: numbers[0], words, note });
  else if (byId("note").value === note) takeNote();
  if (numbers?.length === 0) update({ notice: "that edit was made before" });
}

async function save(words, more) {
  const change = { recording: place.recording, words, query: fields(more) };
  if (place.filter.sort) place.rank ??= (await ask("recordings", { most: 1 }).catch(() => ({}))).rank;
  return trySaving(change);
}

// Returns the numbers of any new edits. One that fails is kept, to be tried again.
async function trySaving(change) {
  const { recording, query } = change;
  const others = place.unsaved.filter((one) => String(one.query) !== String(query));
  const undone = query.get("undo")?.split(" ").map(Number) ?? [];
  const answer = await send("edit", query, { method: "POST" }).catch((error) => ({ error }));
  const isSettled = !answer.error || answer.error.isUndone;
  showUnsaved(isSettled ? others : [...others, { ...change, reason: answer.error.message }]);
  if (!isSettled) return null;
  if (recording === place.recording) {
    place.undoable = [...place.undoable.filter((number) => !undone.includes(number)), ...(answer.numbers ?? [])];
  }
  if (undone.includes(place.noted?.number)) takeNote();
  update({ notice: "", error: answer.error ? `Already undone: ${change.words.replace(/^undo /, "")}` : "" });
  await follow(true).catch(report);
  showEdits();
  return answer.numbers ?? null;
}

function showUnsaved(unsaved) {
  place.unsaved = unsaved;
  const items = unsaved.map((change) => {
    const item = element("li", `Not saved: ${change.words}, in ${change.recording}. ${sentence(change.reason)}. `);
    const drop = () => showUnsaved(place.unsaved.filter((one) => one !== change));
    item.append(button("Try again", () => trySaving(change)), " ", button("Drop it", drop));
    return item;
  });
  byId("unsaved").replaceChildren(...items);
}

const button = (text, action) => Object.assign(element("button", text), { onclick: onAction(action) });

function undo(numbers) {
  if (!numbers.length) throw new Error("there is nothing to undo");
  const edit = place.about.edits.find(({ number }) => number === numbers[0]);
  return save(`undo ${edit ? editInWords(edit) : `edit ${numbers[0]}`}`, { undo: numbers.join(" ") });
}

function toggleReviewed() {
  const reviews = place.about.edits.filter(({ action }) => action === "review");
  return place.about.reviewed ? undo(reviews.map(({ number }) => number)) : makeEdit({ action: "review" });
}

function bindNote(noted) {
  place.noted = noted;
  byId("note").placeholder = noted ? "Add a note" : "Note";
  byId("noted").textContent = noted ? `Note for: ${noted.words}` : "Note for the next edit";
}

// Empties the note's field, and returns what it held.
function takeNote() {
  const note = byId("note").value;
  byId("note").value = "";
  bindNote(null);
  return note;
}

async function saveNote() {
  const [{ noted }, note] = [place, byId("note").value];
  if (!noted || note === noted.note) return;
  noted.note = note;
  await save(`the note “${note}” for ${noted.words}`, { annotate: noted.number, note });
}

async function releaseNote() {
  await saveNote();
  if (place.noted) takeNote();
}

function showEdits() {
  const { edits = [], editable, reviewed } = place.about ?? {};
  byId("editing").hidden = !editable;
  byId("reviewed").ariaPressed = Boolean(reviewed);
  byId("undo").ariaDisabled = !place.undoable.length;
  byId("edits").replaceChildren(...edits.toReversed().map((edit) => editItem(edit, editable)));
}

function editItem(edit, editable) {
  const { number, start, stop, note } = edit;
  const [item, words] = [element("li", ""), editInWords(edit)];
  const length = (stop ?? start) - start;
  item.append(button(words, () => hasLanes() && centre(start + length / 2, Math.max(1.2 * length, place.seconds))));
  async function annotate() {
    await releaseNote();
    bindNote({ number, words, note });
    Object.assign(byId("note"), { value: note }).focus();
  }
  if (editable) item.append(" ", button("undo", () => undo([number])), " ", button("note", annotate));
  item.append(element("div", note, "note"));
  return item;
}
