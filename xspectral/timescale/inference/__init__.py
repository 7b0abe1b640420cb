"""How a model is fitted: by ABC, by ADVI or by its likelihood."""
