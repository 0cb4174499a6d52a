"""How much the rows scatter about their means, whatever dispersion was assumed."""
