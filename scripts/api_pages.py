"""A Griffe extension for the site, so that the API pages show what ``help()`` shows.

Griffe reads the source, and would miss the entries that ``inherits_docs`` adds on import.
"""

import inspect

import griffe


class InheritedDocs(griffe.Extension):
    def on_object(self, *, obj, loader, **_):
        if obj.docstring and (obj.is_class or obj.is_function) and obj.name[0] != "_":
            imported = griffe.dynamic_import(obj.path, loader.finder.search_paths)
            obj.docstring.value = inspect.getdoc(imported)
