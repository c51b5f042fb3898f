// Controls that put another value in the query than the picked row's own, by the kind of field.
// Each has its `parts`, and a `show` that takes the row's own value and the one that is wanted.
// An empty box stands for the row's own value, which it shows faintly. The server reads what is typed.

import { chip, element, options, refill } from "./dom.js";
import { change, view } from "./view.js";

const BOUNDS = ["", "at_most", "at_least"];

function box(name, properties, onchange) {
  const input = element("input", { ariaLabel: `Wanted ${name}`, autocomplete: "off", onchange, ...properties });
  input.addEventListener("change", () => (input.dataset.shown = input.value));
  return input;
}

// Sets a control only when the view has changed, so that a late answer spoils no typing.
function set(control, value = "") {
  if (control.dataset.shown !== String(value)) control.value = control.dataset.shown = value;
}

function suggestions(input, choices) {
  const list = element("datalist", { id: `choices-${crypto.randomUUID()}` }, ...options(choices));
  input.setAttribute("list", list.id);
  return list;
}

const bounded = (words, isTime) => (name, want) => {
  let own;
  const side = element("select", { ariaLabel: `How ${name} is compared`, onchange },
    ...words.map((word, n) => new Option(word, BOUNDS[n])));
  const input = box(name, {}, onchange);
  function onchange() {
    const text = input.value.trim() || own;
    if (text === undefined || (!side.value && text === own)) want(undefined);
    else want(side.value ? { [side.value]: text } : text);
  }
  function show(rowsOwn, wanted) {
    const [bound, value] = wanted instanceof Object ? Object.entries(wanted)[0] ?? [] : ["", wanted];
    own = rowsOwn;
    // A date picker has no place for anything but a valid day, nor for a placeholder.
    if (isTime) input.type = isDayOrEmpty(String(value ?? own ?? "")) ? "date" : "text";
    input.placeholder = own ?? "any";
    set(side, bound);
    if (isTime) set(input, value ?? own);
    else set(input, value === own ? "" : value);
  }
  return { parts: [side, input], show };
};

const isDayOrEmpty = (text) => element("input", { type: "date", value: text }).value === text;

// One box after a word. `faint` gives its placeholder from the row's own value.
const plain = (word, faint) => (name, want, choices) => {
  const input = box(name, {}, () => want(input.value.trim() || undefined));
  function show(own, wanted) {
    input.placeholder = faint(own);
    set(input, wanted ?? "");
  }
  return { parts: [element("span", {}, word), input, suggestions(input, choices)], show };
};

function tags(name, want, choices) {
  let chosen = [];
  const chips = element("span", { className: "chips" });
  const input = box(name, { placeholder: "add a tag" }, () => {
    if (input.value.trim()) want([...new Set([...chosen, input.value.trim()])]);
    input.value = "";
  });
  function show(own, wanted) {
    chosen = [(wanted === undefined ? own : wanted) ?? []].flat();
    const without = (tag) => (chosen.length > 1 ? chosen.filter((other) => other !== tag) : null);
    refill(chips, chosen.map((tag) => chip(tag, () => want(without(tag)))), input);
  }
  return { parts: [chips, input, suggestions(input, choices)], show };
}

const amount = bounded(["near", "at most", "at least"], false);
const time = bounded(["near", "until", "from"], true);
const place = plain("near", (own) => own?.join(", ") ?? "latitude, longitude");
const category = plain("is", (own) => own ?? "any");
const words = plain("about", (own) => view.words ?? own ?? "other words");
const CONTROLS = { number: amount, log: amount, count: amount, time, geo: place, category, tags };

export function wantedControl(name, { definitions, columns, word_fields: wordFields }) {
  const { kind, cap, column } = definitions[name] ?? {};
  const control = wordFields.includes(name) ? words : CONTROLS[kind];
  if (!control) return null;
  const made = element("div", { className: "wanted" });
  const want = (value) => change({ wanted: { ...view.wanted, [name]: value } }, made);
  const choices = (control !== words && columns.find((each) => each.name === column)?.choices) || [];
  const { parts, show } = control(name, want, choices);
  made.append(...parts);
  if (cap) {
    const unit = { geo: " km", time: " days" }[kind] ?? "";
    made.append(element("small", {}, `Differences past ${cap}${unit} count the same.`));
  }
  return { element: made, show: (own) => show(own, view.wanted[name]) };
}
