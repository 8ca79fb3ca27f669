import numpy as np
import pytest

import rarejax as rj
from tests.io.tables.contents import data_of_a


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ("name,Failure rate (1/h)\nA,2e-3", rj.dist.Exponential(0.002)),
        ("name,λ\nA,2e-3", rj.dist.Exponential(0.002)),
        ("name,FIT\nA,2000000", rj.dist.Exponential(0.002)),
        ("name,rate (per million hours)\nA,2000", rj.dist.Exponential(0.002)),
        ("name,rate,MTBF [h]\nA,0.002,500", rj.dist.Exponential(0.002)),
        ("name;mtbf\nA;1.250\nB;0,5", rj.dist.Exponential(1 / 1250)),
        ('name,mtbf\nA,"1,250"\nB,0.5', rj.dist.Exponential(1 / 1250)),
        ("name;mtbf\nA;1 250,0", rj.dist.Exponential(1 / 1250)),
        ("name,mtbf\nA,1.250", rj.dist.Exponential(1 / 1.25)),
        ("name,distribution,beta,eta,rate\nA,WEIBULL,2,100,n/a", rj.dist.Weibull(2, 100)),
        ("name,Weibull shape,Weibull scale\nA,2,100", rj.dist.Weibull(2, 100)),
        ('name,law\nA,"Weibull(2, scale=100)"', rj.dist.Weibull(2, 100)),
        ("name,law,mean,std\nA,Log-normal,10,3", rj.dist.LogNormal.from_moments(10, 3)),
        ("name,law,stages,mean\nA,Erlang,3,6", rj.dist.Erlang(3, 0.5)),
    ],
)
def test_lifetimes(save, table, law):
    found = data_of_a(save, table)
    assert type(found) is type(law)
    np.testing.assert_allclose(list(vars(found).values()), list(vars(law).values()), rtol=1e-14)
