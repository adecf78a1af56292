// Saving the listed files, and printing.

for (const link of document.querySelectorAll("a[download]")) {
  const text = link.closest("details").querySelector("pre").textContent;
  link.href = URL.createObjectURL(new Blob([text], { type: "application/octet-stream" }));
}

// Paper cannot be unfolded.
window.addEventListener("beforeprint", () => {
  const folded = document.querySelectorAll("details:not([open], .screen)");
  for (const each of folded) each.open = true;
  window.addEventListener("afterprint", () => folded.forEach((each) => (each.open = false)), { once: true });
});
