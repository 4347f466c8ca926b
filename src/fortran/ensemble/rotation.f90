!> Uniformly random rotations of an ensemble's members that keep their mean.
!>
!> The reflection R swaps the first axis with the mean's, and the rotation is R Q R, where Q acts on
!> the other axes. Q is a product of reflections (Stewart 1980): each takes one more axis to a
!> random direction among those that are left.
module pyda_rotation
    use pyda_base, only: dp, long, out_of_memory
    implicit none (type, external)
    private
    public :: rotate

contains

    !> matrix <- matrix R Q R, for k columns and k (k - 1) / 2 standard normal draws.
    subroutine rotate(noise, matrix, status)
        real(dp), contiguous, intent(in) :: noise(:)
        real(dp), contiguous, intent(inout) :: matrix(:, :)
        integer, intent(out) :: status

        real(dp), allocatable :: normal(:), image(:)
        real(dp) :: length
        integer(long) :: used
        integer :: k, j

        k = size(matrix, 2)
        allocate (normal(k), image(size(matrix, 1)), stat=status)
        if (status /= 0) then
            status = out_of_memory
            return
        end if
        call swap_with_mean()
        used = 0
        do j = 2, k
            normal(j:) = noise(used + 1:used + k - j + 1)
            used = used + k - j + 1
            length = sign(sqrt(sum(normal(j:)**2)), normal(j))
            normal(j) = normal(j) + length
            if (length /= 0) call reflect(normal(j:), length * normal(j), matrix(:, j:), image)
            if (length > 0) matrix(:, j) = -matrix(:, j)
        end do
        call swap_with_mean()

    contains

        subroutine swap_with_mean()
            normal = -1 / sqrt(real(k, dp))
            normal(1) = normal(1) + 1
            call reflect(normal, normal(1), matrix, image)
        end subroutine swap_with_mean

    end subroutine rotate

    !> matrix <- matrix (I - u u^T / half_square), where half_square = u^T u / 2.
    pure subroutine reflect(u, half_square, matrix, image)
        real(dp), contiguous, intent(in) :: u(:)
        real(dp), intent(in) :: half_square
        real(dp), contiguous, intent(inout) :: matrix(:, :)
        real(dp), contiguous, intent(out) :: image(:)

        integer :: j

        image = 0
        do j = 1, size(u)
            image = image + matrix(:, j) * u(j)
        end do
        image = image * (1 / half_square)
        do j = 1, size(u)
            matrix(:, j) = matrix(:, j) - image * u(j)
        end do
    end subroutine reflect

end module pyda_rotation
