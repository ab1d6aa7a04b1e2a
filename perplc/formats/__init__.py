"""Other people's formats. Each importer gives PERPL source or an FGG, with tables, and so takes the one pipeline."""
