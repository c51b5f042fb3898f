// All that the page shows follows from the view, which is kept in the address. ../view.py reads it too.

// Browsers ignore a page that rewrites its address many times a second.
const PAUSE_MS = 300;

export const view = {};
let onChange, lastControl, timer;

export function address() {
  const { key, liked, disliked, title, ...inJson } = view;
  return String(new URLSearchParams([
    ["key", key],
    ...liked.map((each) => ["liked", each]),
    ...disliked.map((each) => ["disliked", each]),
    ...(title ? [["title", title]] : []),
    ...Object.entries(inJson).map(([name, value]) => [name, JSON.stringify(value)])
      .filter(([, text]) => !["null", "[]", "{}"].includes(text)),
  ]));
}

function read(firstKey) {
  const given = new URLSearchParams(location.hash.slice(1));
  const parsed = (name) => {
    try {
      return JSON.parse(given.get(name));
    } catch {
      throw new Error(`The address is damaged: its "${name}" cannot be read.`);
    }
  };
  Object.assign(view, {
    // Keys stay text, since JavaScript would round a large integer.
    key: given.get("key") ?? firstKey,
    liked: given.getAll("liked"),
    disliked: given.getAll("disliked"),
    title: given.get("title"),
    words: parsed("words"),
    weights: parsed("weights"),
    earlier: parsed("earlier") ?? [],
    wanted: parsed("wanted") ?? {},
    filters: parsed("filters") ?? [],
    limit: parsed("limit"),
  });
}

function rewrite() {
  if (timer) history.replaceState(null, "", `#${address()}`);
  clearTimeout(timer);
  timer = null;
}

// Each change is a step for Back, but a run of changes by one `control`, such as a slider, is one step.
export function change(changes, control) {
  const continues = control && control === lastControl;
  if (!continues) rewrite();
  const before = address();
  Object.assign(view, changes);
  if (address() !== before) {
    lastControl = control;
    if (continues) timer ??= setTimeout(rewrite, PAUSE_MS);
    else history.pushState(null, "", `#${address()}`);
  }
  onChange();
}

// A change that follows from the server's answer. It needs no search, and is no step for Back.
export function correct(changes) {
  const before = address();
  Object.assign(view, changes);
  if (address() !== before) history.replaceState(null, "", `#${address()}`);
}

export function follow(firstKey, listener, onError) {
  onChange = listener;
  window.onpopstate = () => {
    clearTimeout(timer);
    timer = lastControl = null;
    try {
      read(firstKey);
      onChange();
    } catch (error) {
      onError(error);
    }
  };
  window.onpopstate();
}
