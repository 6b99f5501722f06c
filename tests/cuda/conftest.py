import pytest
import torch


@pytest.fixture
def tf32():
    """Allow TF32 everywhere, and give the settings that do so."""
    settings = convolution, matmul = torch.backends.cudnn.conv, torch.backends.cuda.matmul
    before = convolution.fp32_precision, matmul.fp32_precision
    convolution.fp32_precision = matmul.fp32_precision = "tf32"
    yield settings
    convolution.fp32_precision, matmul.fp32_precision = before
