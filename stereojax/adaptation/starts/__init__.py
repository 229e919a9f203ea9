"""Where the chains begin, and under which first fit."""
