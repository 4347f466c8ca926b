"""Twin experiments on models from other packages, which are imported only when they are used."""
