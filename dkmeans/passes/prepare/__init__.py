"""The passes that learn the steps of a preparation. They read raw blocks, so they come before all others."""
