// The search splits words at "-", and treats a leading "-" as "exclude this word". A flag such as
// --warm-start stays one word with non-breaking hyphens, which hooks.py also puts in the index.
document.querySelector(".md-search__input").addEventListener("input", ({ target }) => {
  const flags = /(?<!\S)[-\u2011]{2}[-\u2011\w]*/g;
  target.value = target.value.replace(flags, (flag) => flag.replaceAll("-", "\u2011"));
});
