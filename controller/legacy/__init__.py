"""Released names that the product no longer uses. Only `controller.moved` leads here."""
