// Each field has a colour of its own.

const CHOSEN = ["#3b6fe0", "#ee7b30", "#1fa387", "#d6457a", "#8a63d2", "#d9a514", "#2aa9d2", "#7a8699"];
// Turning by the golden angle never comes back to a hue, and keeps neighbours far apart.
const GOLDEN_ANGLE = 137.508;
const LIGHTNESSES = [55, 40, 68];

function colourOf(field, count) {
  if (count <= CHOSEN.length) return CHOSEN[field];
  return `hsl(${220 + field * GOLDEN_ANGLE} 65% ${LIGHTNESSES[field % LIGHTNESSES.length]}%)`;
}

export function coloured(made, field, count) {
  made.style.setProperty("--colour", colourOf(field, count));
  return made;
}
