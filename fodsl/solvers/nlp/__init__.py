"""General constraints: solving with Ipopt, and fodsl's own check of the Karush-Kuhn-Tucker conditions."""
