"""Pages: their paper, their pictures, and the print that fits them."""
