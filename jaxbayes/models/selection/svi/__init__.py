"""The structured variational methods: `svi-smc`, `svi-gibbs` and `mean-field`."""
