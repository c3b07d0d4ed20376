"""The checked model: frozen records with strata still indexed."""
