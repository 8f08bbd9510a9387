"""A model function as inference sees it: its sites, its layout, and its functions as tapes."""
