"""From text to the syntax tree: the grammar, what prepares its tokens, and its mistakes."""
