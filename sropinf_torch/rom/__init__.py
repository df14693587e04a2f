"""The reduced model: template, basis, features, the module and its file."""
