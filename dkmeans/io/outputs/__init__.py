"""Writers of labels, centres and rows by cluster. An output takes its name only when it is whole."""
