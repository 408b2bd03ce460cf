"""The routes about schools: the roster, their credentials, opt-outs and meters."""
