"""The systems that ahnseg is compared with. All but the forest need the `peers` extra."""
