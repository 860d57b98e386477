// The search reads a leading "-" as "exclude this word", so a flag such as --steps loses its dashes.
document.querySelector(".md-search__input").addEventListener("input", ({ target }) => {
  target.value = target.value.replace(/(^|\s)--(?=\w)/g, "$1");
});
