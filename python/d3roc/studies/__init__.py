"""The experiments behind `d3roc demo`. The library itself never imports them."""
