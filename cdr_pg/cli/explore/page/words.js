// The box for words, which go to every text field and every field with a model.

import { $ } from "./dom.js";
import { change, view } from "./view.js";

// A search starts when the typing pauses.
const PAUSE_MS = 250;

// Returns `show`, which makes the box follow the view.
export function setUpWords({ word_fields: fields }) {
  const box = $("#words");
  let timer = null;
  box.hidden = !fields.length;
  box.title = `The words go to ${fields.join(", ")}`;

  function send() {
    clearTimeout(timer);
    timer = null;
    change({ words: box.value.trim() || null, limit: null }, box);
  }

  box.oninput = () => {
    clearTimeout(timer);
    timer = setTimeout(send, PAUSE_MS);
  };
  box.onchange = () => timer && send();
  return () => {
    if (!timer && box.value.trim() !== (view.words ?? "")) box.value = view.words ?? "";
  };
}
