// The box that finds a row, and its list.

import { caption } from "./cells.js";
import { $, element } from "./dom.js";
import { ask, oneAtATime } from "./server.js";
import { view } from "./view.js";

export function setUpPicker(pick) {
  const box = $("#find"), list = $("#rows");
  let rows = [], current = 0;

  function open(isOpen) {
    list.hidden = !isOpen;
    box.ariaExpanded = isOpen;
  }

  function highlight(place) {
    current = (place + rows.length) % rows.length;
    rows.forEach((_, n) => (list.children[n].ariaSelected = n === current));
    if (rows.length && !list.hidden) list.children[current].scrollIntoView({ block: "nearest" });
    box.setAttribute("aria-activedescendant", rows.length ? list.children[current].id : "");
  }

  function choose(row) {
    box.value = "";
    pick(row.key);
  }

  const find = oneAtATime(async () => {
    rows = await ask("rows", { text: box.value, title: view.title ?? "" });
    const choices = rows.map((row, n) =>
      element("div", { id: `row-${n}`, role: "option", onclick: () => choose(row) }, caption(row)));
    list.replaceChildren(...(rows.length ? choices : [element("p", {}, "No row matches.")]));
    highlight(0);
    open(document.activeElement === box);
  });

  let found;
  box.oninput = box.onfocus = () => (found = find());
  box.onblur = () => open(false);
  // A click on the list must not take the focus away, which would close the list first.
  list.onmousedown = (event) => event.preventDefault();
  box.onkeydown = async (event) => {
    const step = { ArrowDown: 1, ArrowUp: -1 }[event.key];
    if (step) {
      event.preventDefault();
      highlight(current + (list.hidden ? 0 : step));
      open(true);
    } else if (event.key === "Escape") {
      open(false);
    } else if (event.key === "Enter" && !event.isComposing) {
      await found;
      if (rows.length) choose(rows[current]);
    }
  };
  document.onkeydown = (event) => {
    if (event.key !== "/" || event.target.matches("input:not([type=range]), select")) return;
    event.preventDefault();
    ($("#words").hidden ? box : $("#words")).focus();
  };
}
