from rarejax.core.model import Model


class Degradation(Model):
    pass
