"""How a treatment effect depends on what is assumed about dropout."""
