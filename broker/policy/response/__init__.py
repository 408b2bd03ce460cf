"""How schools respond to their dispatches: the model, its estimate during an event, and what is learned afterwards."""
