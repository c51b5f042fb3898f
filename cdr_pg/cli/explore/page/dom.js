// Text from the database reaches the page only as text nodes, never as HTML.

export const $ = (selector) => document.querySelector(selector);

export function element(tag, properties = {}, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export const options = (values) => values.map((value) => new Option(value, value));

// A button that takes away what it names.
export function chip(text, onclick, className = "") {
  const properties = { className: `chip ${className}`, ariaLabel: `Remove ${text}`, onclick };
  return element("button", properties, element("span", {}, text));
}

// As replaceChildren, but the keyboard stays on the button in the same place, or else on `fallback`.
export function refill(parent, children, fallback = $("#heading")) {
  const buttons = () => [...parent.querySelectorAll("button")];
  const place = buttons().indexOf(document.activeElement);
  parent.replaceChildren(...children);
  if (place >= 0) (buttons()[place] ?? buttons().at(-1) ?? fallback).focus({ preventScroll: true });
}
