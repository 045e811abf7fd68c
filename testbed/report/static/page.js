// Picks out one antenna in the table and in every plot.
"use strict";

let chosenAntenna = null;

function showChoice() {
  document.body.classList.toggle("choosing", chosenAntenna !== null);
  for (const element of document.querySelectorAll("[data-antenna]")) {
    const chosen = element.dataset.antenna === chosenAntenna;
    element.classList.toggle("chosen", chosen);
    if (element.matches("button")) element.setAttribute("aria-pressed", chosen);
  }
}

document.addEventListener("click", (event) => {
  const antenna = event.target.closest("[data-antenna]")?.dataset.antenna;
  if (antenna === undefined) return;
  chosenAntenna = antenna === chosenAntenna ? null : antenna;
  showChoice();
  const row = document.querySelector("tr.chosen");
  if (row && !row.contains(event.target)) {
    const box = row.closest(".scroll");
    box.scrollTop += row.getBoundingClientRect().top - box.getBoundingClientRect().top - box.clientHeight / 3;
  }
});
