"""From stored data to fits, states and post-selection. Nothing here touches an instrument."""
