// The search treats a leading "-" as "exclude this word", so remove the dashes from a flag such as --steps.
document.querySelector(".md-search__input").addEventListener("input", ({ target }) => {
  target.value = target.value.replace(/(^|\s)--(?=\w)/g, "$1");
});
