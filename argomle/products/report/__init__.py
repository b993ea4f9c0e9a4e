"""The report: figures of the products, and the page that holds them."""
