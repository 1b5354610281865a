for (const menu of document.querySelectorAll(".slices select")) {
  const slices = menu.closest(".slices").querySelectorAll(".slice");
  const show = () => slices.forEach((slice, i) => (slice.hidden = i !== Number(menu.value)));
  menu.addEventListener("change", show);
  show();
}
