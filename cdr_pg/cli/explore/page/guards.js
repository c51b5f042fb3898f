// Keeping taps and the keyboard on what they were meant for, while the page changes under them.

const DOUBLE_TAP_MS = 400, DOUBLE_TAP_PX = 24;

// A button often takes its row away, so the second half of a double tap would hit the next row.
let last;
document.addEventListener("click", (event) => {
  if (!event.detail) return; // it came from the keyboard
  const repeats = last && (event.detail > 1 || event.timeStamp - last.timeStamp < DOUBLE_TAP_MS)
    && Math.hypot(event.clientX - last.clientX, event.clientY - last.clientY) < DOUBLE_TAP_PX;
  if (repeats) {
    event.preventDefault();
    event.stopPropagation();
  } else {
    last = event.target.closest("button, [role=option]") && event;
  }
}, { capture: true });

// So would a key that is held down.
document.addEventListener("keydown", (event) => {
  if (event.repeat && event.key === "Enter") event.preventDefault();
});

// A browser leaves a control where it is if a corner of it shows. The style sheets' scroll-padding
// says which parts of the screen are covered.
document.addEventListener("focusin", ({ target }) => {
  if (target.matches(":focus-visible")) target.scrollIntoView({ block: "nearest", inline: "nearest" });
});
