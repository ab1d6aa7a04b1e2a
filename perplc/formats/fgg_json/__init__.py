"""FGG JSON, as the fggs library and the paper's compiler read and write it."""
