"""How the package writes its own files, and reads them back."""
