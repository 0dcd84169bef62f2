"""PAPC for quadratic and linear programs: what runs inside `QPLayer`."""
