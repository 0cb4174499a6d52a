"""How data get through users' Pipelines and wrappers to the model inside."""
