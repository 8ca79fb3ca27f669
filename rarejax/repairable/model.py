from rarejax.core.model import Model


class Repairable(Model):
    pass
