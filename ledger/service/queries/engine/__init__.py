"""What the questions share: their context, paging, caches and overlays."""
